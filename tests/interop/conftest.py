"""A running Tallyhook, and a receiver for it, for checks by tools that we did not write."""

import pytest

from harness import Product, Sink


@pytest.fixture(scope="module")
def product(tmp_path_factory):
    with Product(tmp_path_factory.mktemp("dev")) as running:
        yield running


@pytest.fixture
def sink():
    with Sink() as receiver:
        yield receiver
