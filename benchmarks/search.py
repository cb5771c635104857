"""A seeded search over valid experiments, for one whose figures are false or unexplained.

Run from the checkout: python -m benchmarks.search [FIRST [END]], which tries those draws.
"""

import sys
from collections import Counter

from benchmarks.tools import print_table
from hil.launch.fork_server import warm_starts
from rigs.draws import try_draw

DRAWS = 400


@warm_starts()
def main(first: int = 0, end: int = DRAWS) -> None:
    counts: Counter[str] = Counter()
    for seed in range(first, end):
        verdict, detail, settings = try_draw(seed)
        counts[verdict] += 1
        print(f"{seed} {verdict}: {detail}", flush=True)
        if verdict != "tracks":
            print("   ", *settings, flush=True)
    print_table("The search", ("verdict", "draws"), [(a, str(b)) for a, b in counts.items()])


if __name__ == "__main__":
    numbers = [int(word) for word in sys.argv[1:]]
    main(*numbers, *([numbers[0] + 1] if len(numbers) == 1 else []))
