"""Print the scoreboard: DEMASSIM_DATA=... python -m benchmarks.jobs [NAME...] [--seeds N] [--keep FOLDER]"""

import argparse
import tempfile
from pathlib import Path

from benchmarks.figures import publish
from benchmarks.jobs import JOBS, LARGE, run, table


def scores(name, seeds, keep):
    for seed in range(seeds):
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(keep or scratch, name, str(seed))
            folder.mkdir(parents=True, exist_ok=True)
            job = JOBS[name](folder, seed)
            yield run(job, no_report=not keep)
        if not job.seeded:
            return


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.jobs", description="Score updates against the truth.")
    parser.add_argument("names", nargs="*", metavar="NAME", help="run the jobs whose names contain any of these")
    parser.add_argument("--seeds", type=int, default=3, metavar="N", help="runs of each job (default: 3)")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="keep the inputs, outputs and reports here")
    parser.add_argument("--all", action="store_true", help="also run the large jobs, which otherwise must be named")
    parser.add_argument("--list", action="store_true", help="only list the jobs")
    parser.add_argument("--publish", action="store_true", help="put the figures in the manual")
    arguments = parser.parse_args()
    if arguments.seeds < 1:
        parser.error("--seeds must be at least 1")
    if arguments.names:
        chosen = [name for name in JOBS if any(part in name for part in arguments.names)]
    else:
        chosen = [name for name in JOBS if arguments.all or arguments.list or name not in LARGE]
    if not chosen:
        parser.error("no job has such a name: see --list")
    if arguments.list:
        print(*chosen, sep="\n")
        return

    print(table.LEGEND, table.heading(), sep="\n")
    earlier, published = {}, []
    for name in chosen:
        try:
            results = list(scores(name, arguments.seeds, arguments.keep))
        except Exception as error:  # one broken job must not hide the others
            print(table.failure(name, error), flush=True)
        else:
            print(*table.rows(name, results, earlier), sep="\n", flush=True)
            earlier[name] = table.rmses(results)
            published += [table.for_the_manual(name, results)] if results[0].whole else []
    if arguments.publish:
        publish("scoreboard", ("Name", "RMSE, m", "Best plain", "Within"), published)


if __name__ == "__main__":
    main()
