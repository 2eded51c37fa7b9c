"""`conveyor check`, with the CPU as its device."""

import pytest

from conveyor.cli.checks import promises


@pytest.mark.slow
def test_every_promise_holds_on_the_cpu_and_inductor_compiles_the_default_model(command):
    lines = command("check", "--device", "cpu").out.splitlines()
    assert sum(line.startswith("ok") for line in lines) == len(promises.PROMISES) - 5
    assert "ok      torch.compile makes one graph with Inductor" in lines
    timed = [line.rsplit(maxsplit=1)[0] for line in lines[-5:]]
    assert timed[:3] == ["default", "quasilinear", "carleman"]
    assert timed[3:] == ["carleman, without kernels", "carleman, torch.compile"]


def test_a_device_that_computes_wrongly_fails(command, monkeypatch):
    def skewed(trial):
        return lambda rows: trial.on_cpu(rows) + 0.1 * rows.isnan()

    monkeypatch.setattr(promises, "PROMISES", [promises.fills])
    monkeypatch.setattr(promises.Trial, "model", property(skewed))
    printed = command("check", "--device", "cpu", "--quiet", status=1)
    assert "FAILED  Fills agree" in printed.out
    assert "1 of the checks failed" in printed.err
