"""The cross-validation kit, for pytest: conformance suites, and an assertion of agreement."""

import pytest

pytest.register_assert_rewrite("obsynth.testing.backend_suite", "obsynth.testing.method_suite")

from obsynth.testing.backend_suite import BackendSuite  # noqa: E402
from obsynth.testing.method_suite import MethodSuite, assert_backends_agree  # noqa: E402

__all__ = ["BackendSuite", "MethodSuite", "assert_backends_agree"]
