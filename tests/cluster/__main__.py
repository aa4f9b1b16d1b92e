"""`make test-cluster`: runs this folder's tests on a control plane in a network namespace.

The arguments go to pytest.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from loadtest.rx.real import run_isolated, why_not_isolated
from tests.cluster.api import DIRECTORY
from tests.cluster.control_plane import PROGRAMS, control_plane


def outside(arguments):
    missing = [
        name for name in (*PROGRAMS, "helm", "kubectl", "git", "ip") if not shutil.which(name)
    ]
    reason = f"not installed: {', '.join(missing)}" if missing else why_not_isolated()
    if reason:
        print(f"{'Failed' if os.environ.get('CI') else 'Skipped'} the cluster tests: {reason}")
        return bool(os.environ.get("CI"))
    with tempfile.TemporaryDirectory(prefix="nf-cluster-") as directory:
        command = [sys.executable, "-m", "tests.cluster", *arguments]
        done = run_isolated(["env", f"{DIRECTORY}={directory}", *command])
    print(done.stdout + done.stderr, end="")
    return done.returncode


def inside(arguments):
    with control_plane(Path(os.environ[DIRECTORY])):
        # The tests mostly wait for controllers.
        pytest = [sys.executable, "-m", "pytest", "-n", "3", Path(__file__).parent]
        return subprocess.run([*pytest, *arguments]).returncode


sys.exit((inside if DIRECTORY in os.environ else outside)(sys.argv[1:]))
