"""Run the standing test, or one study of it: python -m validation.hidden_harms [--cut] [--shrink] [OPTION=VALUE ...]"""

import argparse
import sys
import time
from collections import Counter

from .array import cut, whole
from .judge import FINDINGS, HIDDEN, MODES, judge, worst
from .options import OPTIONS
from .studies import Study, can_be_run, in_words


def shrunk(study: Study, mode: str) -> Study:
    """The study with as many options at their first values as still leave its harm hidden."""
    study = {name: label for name, label in study.items() if label != OPTIONS[name].first or "." not in name}
    groups = [[name for name in study if "." in name]]
    for group in groups:
        plainer = {name: label for name, label in study.items() if name not in group}
        if can_be_run(plainer) and judge(plainer, mode).hidden:
            study = plainer
        elif len(group) > 1:
            groups += [group[: len(group) // 2], group[len(group) // 2 :]]
    return study


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("values", nargs="*", metavar="OPTION=VALUE", help="one study, as a failure prints it")
    parser.add_argument("--cut", action="store_true", help="only the studies that CI runs")
    parser.add_argument("--shrink", action="store_true", help="find the few options that hide each hidden harm")
    arguments = parser.parse_args()
    given = dict(value.partition("=")[::2] for value in arguments.values)
    for name, label in given.items():
        if name not in OPTIONS or label not in OPTIONS[name].values:
            parser.error(f"{name}={label} is not among the values in options.py")
    if given and not ("design" in given and can_be_run(given)):
        parser.error("a study needs a design, a valid protocol, and a harm where that protocol looks")

    studies = [given] if given else cut() if arguments.cut else whole()
    tally: Counter[str] = Counter()
    for number, study in enumerate(studies, 1):
        began = time.process_time()
        verdicts = [judge(study, mode) for mode in MODES]
        failures = [verdict for verdict in verdicts if verdict.hidden]
        finding = worst(verdicts)
        tally[finding] += 1
        heading = f"{number} {finding} ({time.process_time() - began:.1f} s)"
        print(f"{heading}: {in_words(study)}", *verdicts, sep="\n  ", flush=True)
        if failures and arguments.shrink:
            print("  shrunk:", in_words(shrunk(study, failures[0].mode)), flush=True)
    print(f"Of {len(studies)} studies:", ", ".join(f"{tally[finding]} {finding}" for finding in FINDINGS))
    return int(tally[HIDDEN] > 0)


if __name__ == "__main__":
    sys.exit(main())
