"""Measures the figures of the manual: python -m benchmarks [part ...], where the parts are named below."""

import os
import sys

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # each side of a comparison gets one core


def main():
    from benchmarks import accuracy, auction, losses, mesh, mesh_steps, offers, others, reading, size, speed

    parts = {"speed": speed, "size": size, "accuracy": accuracy, "others": others, "offers": offers}
    parts |= {"auction": auction, "mesh": mesh, "mesh_steps": mesh_steps, "losses": losses, "reading": reading}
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
