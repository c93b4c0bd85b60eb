"""Measures the figures of the manual: python -m benchmarks [speed] [size] [accuracy] [others] [offers] [auction]"""

import os
import sys

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # each side of a comparison gets one core


def main():
    from benchmarks import accuracy, auction, offers, others, size, speed

    parts = {"speed": speed, "size": size, "accuracy": accuracy, "others": others, "offers": offers, "auction": auction}
    for name in sys.argv[1:] or parts:
        print(f"\n## {name}\n")
        for measure in parts[name].MEASURES:
            for row in measure():
                print(
                    "|",
                    " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row),
                    "|",
                    flush=True,
                )


if __name__ == "__main__":
    main()
