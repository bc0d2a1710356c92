"""Kill a run twenty times at random moments, then compare it with an unbroken one. Exits with 1 on any difference."""

from __future__ import annotations

import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from robusteval import load_run, verify_run

KILLS = 20
COMMAND = [
    *(sys.executable, "-m", "robusteval", "test", "--model.source=demo", "--model.queries=1000"),
    *("--data.source=demo", "--data.batch_size=2", "--trainer.enable_progress_bar=false"),
]


def kill_once(folder: Path, delay: float) -> None:
    """The delay counts from the moment that the run touches its folder, not from Python's start."""
    summary = folder / "summary.json"
    summary.unlink(missing_ok=True)
    with subprocess.Popen([*COMMAND, f"--out={folder}"], stdout=subprocess.DEVNULL) as process:
        while process.poll() is None and not summary.exists():
            time.sleep(0.01)
        time.sleep(delay)
        process.kill()


def main() -> int:
    delays = random.Random(0)
    with tempfile.TemporaryDirectory() as parent:
        broken, unbroken, done = Path(parent, "broken"), Path(parent, "unbroken"), []
        for _ in range(KILLS):
            kill_once(broken, delays.uniform(0, 1.5))
            done.append(len(load_run(broken).records))
        for folder in (broken, unbroken):
            subprocess.run([*COMMAND, f"--out={folder}"], stdout=subprocess.DEVNULL, check=True)
        same = all(
            (broken / name).read_bytes() == (unbroken / name).read_bytes() for name in ("summary.json", "records.csv")
        )
        faults = verify_run(broken)
    print(f"Images done after each kill: {done}\nSame summary and records: {same}. Mismatches in verify: {len(faults)}")
    return int(bool(faults) or not same or done != sorted(done))


if __name__ == "__main__":
    sys.exit(main())
