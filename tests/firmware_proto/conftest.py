from functools import cache

import pytest

from tests.firmware_proto.targets import BUILDERS


@pytest.fixture(scope="session")
def built(tmp_path_factory):
    """The command that runs a target, built for a board on first use."""

    @cache
    def build(target, board, **variables):
        return BUILDERS[target](board, tmp_path_factory.mktemp(target), **variables)

    return build
