import pytest

pytest.register_assert_rewrite("tests.functions.simulated")

from tests.functions.simulated import effects, scene  # noqa: E402, F401
