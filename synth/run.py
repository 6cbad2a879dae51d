"""Repeat the papers' experiments, and print our figures beside theirs: python -m synth.run [AUTHOR]"""

import sys

from synth import barrera, cooper, kidner, knudsen
from synth.table import row

PAPERS = {"knudsen": knudsen, "kidner": kidner, "barrera": barrera, "cooper": cooper}

if __name__ == "__main__":
    for name in sys.argv[1:] or PAPERS:
        print(f"\n{name.upper()}")
        row("", "ours", "paper")
        PAPERS[name].main()
