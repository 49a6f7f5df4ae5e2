# `make help` lists the targets.

CARGO ?= cargo
INSTALL := sh tests/tools/install.sh
# Each end-to-end test runs several processes, and mostly waits for them.
TEST_THREADS ?= 4

.PHONY: help run test lint build servers

help:
	@grep -E '^[a-z]+:.*## ' Makefile | sed 's/:.*## /\t/' | expand -t 10

run: build ## Start Tallyhook with private servers, and show it at work
	@exec target/debug/tallyhook dev --demo

test: build ## Run every test, against private servers
	$(CARGO) test --workspace --locked -- --test-threads $(TEST_THREADS)

lint: ## Check formatting, lints and types, in every language
	@$(INSTALL) compiler luacheck shellcheck
	$(CARGO) fmt --all --check
	$(CARGO) clippy --workspace --all-targets --locked -- -D warnings
	$(CARGO) check --workspace --locked
	luacheck --quiet --no-color crates/store/lua
	shellcheck .ci/run tests/tools/*.sh

# The whole workspace, so that `run` and `test` share one build.
build: servers
	$(CARGO) build --workspace --bins --examples --locked

servers:
	@$(INSTALL) compiler rabbitmq redis
