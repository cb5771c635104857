"""A seeded search over valid experiments, for one whose figures are false or unexplained.

Run from the checkout: python -m benchmarks.search [tracking | sums] [FIRST [END]], which tries
those draws. Numbers alone are draws of tracking.
"""

import sys
from collections import Counter

from benchmarks.tools import print_table
from hil.launch.fork_server import warm_starts
from rigs import draws, sum_draws

# For each search: the function that tries a draw, the verdict of a good one, and how many to try.
SEARCHES = {"tracking": (draws.try_draw, "tracks", 400), "sums": (sum_draws.try_draw, "adds", 100)}


@warm_starts()
def search(name: str, first: int = 0, end: int | None = None) -> None:
    try_draw, good, count = SEARCHES[name]
    counts: Counter[str] = Counter()
    for seed in range(first, count if end is None else end):
        verdict, detail, settings = try_draw(seed)
        counts[verdict] += 1
        print(f"{seed} {verdict}: {detail}", flush=True)
        if verdict != good:
            print("   ", *settings, flush=True)
    rows = [(verdict, str(number)) for verdict, number in counts.items()]
    print_table(f"The search of {name}", ("verdict", "draws"), rows)


def main(*words: str) -> None:
    names = [word for word in words if word in SEARCHES]
    numbers = [int(word) for word in words if word not in SEARCHES]
    if len(numbers) == 1:
        numbers.append(numbers[0] + 1)
    for name in names or (["tracking"] if numbers else SEARCHES):
        search(name, *numbers)


if __name__ == "__main__":
    main(*sys.argv[1:])
