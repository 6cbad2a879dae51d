"""Repeat the papers' experiments, and print our figures beside theirs: python -m synth.run [knudsen|kidner|barrera]"""

import sys

from synth import barrera, kidner, knudsen
from synth.table import row

PAPERS = {"knudsen": knudsen, "kidner": kidner, "barrera": barrera}

if __name__ == "__main__":
    for name in sys.argv[1:] or PAPERS:
        print(f"\n{name.upper()}")
        row("", "ours", "paper")
        PAPERS[name].main()
