"""What every method must get right, on every backend that can solve it."""

from collections.abc import Iterable, Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pytest

import obsynth as ob

Case = tuple[Any, Mapping[str, Any]]


def assert_backends_agree(
    plant: Any, method: str, *, backends: Iterable[str] | None = None, **options: Any
) -> ob.Crosscheck:
    """Fail, with the table of runs, unless two or more backends agree on this design."""
    __tracebackhide__ = True
    result = ob.crosscheck(plant, method, backends=backends, **options)
    if not result.agree:
        raise AssertionError(f"The backends do not agree on '{method}':\n{result}")
    if len(result.designs) < 2:
        raise AssertionError(f"One backend alone is not agreement:\n{result}")
    return result


class MethodSuite:
    """Subclass it with `method`, and with `cases`: pairs of a plant and options that have a design.

    `infeasible` may list pairs that have none.
    """

    method: str
    cases: Sequence[Case]
    infeasible: Sequence[Case] = ()

    def pytest_generate_tests(self, metafunc: pytest.Metafunc) -> None:
        for name, cases in (("case", self.cases), ("impossible", self.infeasible)):
            if name in metafunc.fixturenames:
                metafunc.parametrize(
                    name, cases, ids=[str(k) for k in range(len(cases))], scope="class"
                )

    @pytest.fixture(scope="class")
    @classmethod
    def result(cls, case: Case) -> ob.Crosscheck:
        """The case on every backend and formulation."""
        return ob.crosscheck(case[0], cls.method, **case[1])

    def test_every_backend_designs_and_all_agree(self, result: ob.Crosscheck) -> None:
        assert result.runs, result
        assert not result.failures, result
        if len(result.runs) < 2:
            pytest.skip("only one backend can run this here, which is not agreement")
        assert result.agree, result

    def test_certificates_are_proved_exactly(self, result: ob.Crosscheck) -> None:
        for design in result.runs.values():
            assert min(design.check(exact=True).values()) >= 0

    def test_a_spoiled_gain_is_rejected(self, result: ob.Crosscheck) -> None:
        for design in result.runs.values():
            with pytest.raises(ob.CertificateError):
                replace(design, gain=-1e3 * (design.gain + 1e-3)).check()

    def test_each_overstated_guarantee_is_rejected(self, result: ob.Crosscheck) -> None:
        design = next(iter(result.runs.values()))
        for key, level in design.guarantees.items():
            bolder = (
                {**design.guarantees, key: other}
                for other in (level * 1e6 + 1, level / 1e6, -level)
            )
            assert any(not _holds(replace(design, guarantees=claim)) for claim in bolder), key

    def test_it_is_saved_whole(self, result: ob.Crosscheck, tmp_path: Path) -> None:
        design = next(iter(result.runs.values()))
        ob.save(design, tmp_path / "design.json")
        loaded = ob.load_design(tmp_path / "design.json")
        assert np.array_equal(loaded.gain, design.gain)
        assert (loaded.guarantees, loaded.check()) == (design.guarantees, design.check())

    def test_options_are_unchanged(self, case: Case) -> None:
        options: dict[str, Any] = {
            k: np.array(v) if isinstance(v, list) else v for k, v in case[1].items()
        }
        before = deepcopy(options)
        ob.design(case[0], self.method, **options)
        np.testing.assert_equal(options, before)

    def test_an_impossible_request_is_refused(self, impossible: Case) -> None:
        with pytest.raises(ob.InfeasibleError):
            ob.crosscheck(impossible[0], self.method, **impossible[1])


def _holds(design: ob.Design) -> bool:
    try:
        design.check()
    except ob.CertificateError:
        return False
    return True
