import os
import subprocess
import sys

from helpers import ROOT


def test_a_wheel_runs_the_demo_outside_the_checkout(tmp_path):
    site = tmp_path / "site"
    environment = os.environ | {"PYTHONPATH": str(site)}

    def call(*command):
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    offline = ("--no-index", "--no-deps", "--no-build-isolation")
    call(sys.executable, "-m", "pip", "install", *offline, "--target", site, ROOT)
    places = call(sys.executable, "-c", "import estlimits, waveforms; print(estlimits, waveforms)")
    assert places.count(str(site)) == 2
    printed = call(site / "bin" / "estlimits", "demo", "--set=injections.waveform=SGC153Q9")
    assert "SGC153Q9" in printed
    assert (tmp_path / "outputs" / "demo" / "report.html").is_file()
    overlaid = ("limits-frequency", "outputs/demo", "--overlay=lynch2018", "--output=limits.svg")
    call(site / "bin" / "estlimits", "figure", *overlaid)
    assert "Lynch et al." in (tmp_path / "limits.svg").read_text(encoding="utf-8")
