# `make help` lists the targets.

CARGO ?= cargo
INSTALL := sh tests/tools/install.sh
TOOLS := target/tools
PYTHON := $(TOOLS)/python/bin
RUFF := --quiet --no-cache --config tests/tools/ruff.toml
# Each end-to-end test runs several processes, and mostly waits for them.
TEST_THREADS ?= 4

.PHONY: help run test interop newest model chaos bench deploy-check dist lint build release released released-optimised servers postgres
# The released version and this one are built through the same files.
.NOTPARALLEL:

help:
	@grep -E '^[a-z-]+:.*## ' Makefile | sed 's/:.*## /\t/' | expand -t 14

run: servers ## Start Tallyhook with private servers, and show it at work
	$(CARGO) build --package tallyhook --locked
	@exec target/debug/tallyhook dev --demo

test: postgres released build ## Run every test, against private servers
	@$(INSTALL) openssl
	$(CARGO) test --workspace --locked -- --test-threads $(TEST_THREADS)

interop: postgres build $(TOOLS)/installed ## Check the running product with tools that we did not write
	@$(INSTALL) php openssl curl prometheus chromium systemd pgbouncer
	$(PYTHON)/pytest -q -p no:cacheprovider --numprocesses 2 --dist loadfile tests/interop

newest: postgres released build ## Run the end-to-end tests and some faults on the newest RabbitMQ, Redis and Valkey (Debian)
	@$(INSTALL) openssl patchelf
	sh tests/tools/newest.sh
	for kind in redis valkey; do \
		export DEV_SERVERS_PATH=$(CURDIR)/target/newest/bin/$$kind RABBITMQ_SETTINGS="$$(grep '^[a-z]' deploy/rabbitmq-4.3.conf)"; \
		$(CARGO) test --workspace --locked --test e2e -- --test-threads $(TEST_THREADS) $(ARGS) || exit; \
	done

model: postgres build ## Take many generated walks through the store (ARGS='PROPTEST_CASES=500 PROPTEST_RNG_SEED=7')
	PROPTEST_CASES=200 $(ARGS) $(CARGO) test --workspace --locked --test e2e -- model::

chaos: postgres release ## Inject faults under load, and count what arrives (ARGS='--seed 2 --faults 20')
	target/release/lab chaos $(ARGS)

bench: postgres released released-optimised release ## Measure it beside a bare relay and the last release, on Linux (ARGS='--only rate,latency')
	target/release/lab bench $(ARGS)

deploy-check: servers postgres $(TOOLS)/installed ## Have Kubernetes admit the chart, and build and run the image (Debian, as root)
	sh tests/deploy/check.sh $(STEPS)

dist: ## Pack the binary, with the docs and deploy/, into dist/
	@$(INSTALL) compiler
	$(CARGO) build --workspace --bin tallyhook --release --locked
	name=tallyhook-$$(target/release/tallyhook --version | cut -d' ' -f2)-$$(rustc -vV | sed -n 's/host: //p') && \
	rm -rf dist && mkdir -p dist/$$name && cp -R target/release/tallyhook README.md docs deploy dist/$$name && \
	rm -f dist/$$name/deploy/.env && strip dist/$$name/tallyhook && tar -C dist -czf dist/$$name.tar.gz $$name && \
	rm -r dist/$$name && ls dist/*

lint: $(TOOLS)/installed ## Check formatting, lints and types, in every language
	@$(INSTALL) compiler luacheck shellcheck
	$(CARGO) fmt --all --check
	$(CARGO) clippy --workspace --all-targets --locked -- -D warnings
	$(CARGO) check --workspace --locked
	luacheck --quiet --no-color crates/store/lua
	$(PYTHON)/ruff check $(RUFF) .
	$(PYTHON)/ruff format --check $(RUFF) tests receivers
	$(PYTHON)/mypy --strict --python-version 3.10 --cache-dir $(TOOLS)/mypy receivers/python/src
	$(TOOLS)/node_modules/.bin/eslint --config $(TOOLS)/eslint.config.mjs crates/api/assets tests receivers
	$(TOOLS)/node_modules/.bin/tsc --noEmit --strict --allowJs --checkJs --target es2022 crates/api/assets/console.js
	$(TOOLS)/node_modules/.bin/tsc --noEmit --project receivers/typescript --typeRoots $(TOOLS)/node_modules/@types
	shellcheck .ci/run tests/tools/*.sh tests/deploy/*.sh

# As the tests need it.
build: servers
	$(CARGO) build --workspace --bins --examples --profile test --locked

release: servers
	$(CARGO) build --workspace --bins --example slow_sync --release --locked

# The last release of each stored format, for the upgrade tests and the benchmark.
released: servers
	@sh tests/tools/release.sh 6fb0d6f debug
	@sh tests/tools/release.sh fa1a6e5 debug

released-optimised: servers
	@sh tests/tools/release.sh fa1a6e5 release

$(TOOLS)/installed: tests/tools/requirements.txt tests/tools/package.json tests/tools/eslint.config.mjs
	@$(INSTALL) python node
	python3 -m venv $(TOOLS)/python
	$(PYTHON)/pip install --quiet --disable-pip-version-check -r tests/tools/requirements.txt
	$(PYTHON)/pip install --quiet --disable-pip-version-check --upgrade --no-deps --target $(TOOLS)/svix-1 svix==1.99.1
	cp tests/tools/package.json tests/tools/eslint.config.mjs $(TOOLS)
	cd $(TOOLS) && npm install --silent --no-audit --no-fund
	touch $@

servers:
	@$(INSTALL) compiler rabbitmq redis

postgres:
	@$(INSTALL) postgres
