"""The long tests take turns, so that none goes unrun."""

import subprocess

from tests.support.tiers import TURNS, turn_of_commit

SUITE = """
import pytest

def test_quick():
    pass

@pytest.mark.long
@pytest.mark.parametrize("number", range(20))
def test_long(number):
    pass
"""


def test_the_turns_run_every_long_test_once_and_name_it(pytester):
    pytester.makeini("[pytest]\nmarkers =\n    slow\n    long")
    pytester.makepyfile(test_suite=SUITE)
    named = []
    for turn in range(1, TURNS + 1):
        run = pytester.runpytest("-p", "tests.support.tiers", "--turn", str(turn))
        long = [line.split("::")[1] for line in run.outlines if " s  test_suite.py::" in line]
        run.assert_outcomes(passed=1 + len(long))
        named += long
    assert sorted(named) == sorted(f"test_long[{number}]" for number in range(20))
    pytester.runpytest("-p", "tests.support.tiers", "-m", "not slow").assert_outcomes(passed=1)


def test_a_run_of_commits_takes_every_turn(tmp_path):
    git = ["git", "-C", tmp_path, "-c", "user.name=test", "-c", "user.email=", "-c", "commit.gpgsign=false"]
    subprocess.run([*git, "init", "--quiet"], check=True)
    turns = []
    for _ in range(TURNS):
        subprocess.run([*git, "commit", "--quiet", "--allow-empty", "--message", "A change"], check=True)
        turns.append(turn_of_commit(tmp_path))
    assert sorted(turns) == list(range(1, TURNS + 1))
