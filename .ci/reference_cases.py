"""Runs every reference case in a folder: python .ci/reference_cases.py CASES

The figures given for swiss_classes are those of a local optimum (docs/validation.md). So that case
passes if dlcm matches them all when started there, and by default ends at least as high.
"""

import json
import runpy
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

DLCM = Path(sys.executable).with_name("dlcm")
LOCAL = "swiss_classes"


def estimate(spec: Path, *overrides: str) -> Any:
    options = [word for override in overrides for word in ("--set", override)]
    return json.loads(
        subprocess.run([DLCM, "estimate", spec, "--json", *options], check=True, stdout=subprocess.PIPE).stdout
    )


def local_optimum_faults(cases: Path, wanted: dict[str, Any]) -> Iterator[str]:
    fit_faults, spec = runpy.run_path(str(cases / "check"))["fit_faults"], cases / f"{LOCAL}.yaml"
    yield from fit_faults(estimate(spec, "estimation.starts=1", f"start={json.dumps(wanted['estimate'])}"), wanted)
    yield from fit_faults(estimate(spec), {"at_least": wanted["loglik"] - wanted["within"]})


def main(cases: Path) -> int:
    expected = yaml.safe_load((cases / "expected.yaml").read_text())
    others = [name for name in expected if name != LOCAL]
    failed = subprocess.run([sys.executable, cases / "check", "--dlcm", DLCM, *others]).returncode
    faults = list(local_optimum_faults(cases, expected[LOCAL]))
    print(f"{'FAIL' if faults else 'ok  '} {LOCAL}, as a local optimum", *faults, sep="\n     ")
    return int(bool(failed or faults))


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])))
