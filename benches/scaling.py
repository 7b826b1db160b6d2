"""Measure a run to convergence at ten times the rows, features, classes and nodes.

Usage: python benches/scaling.py BINARY
"""

import json
import os
import subprocess
import sys
import time

# Rows, features, classes and nodes.
CASES = [
    (30_000, 50, 10, 30),
    (300_000, 50, 10, 30),
    (30_000, 500, 10, 30),
    (30_000, 50, 100, 30),
    (30_000, 50, 10, 300),
]


def main(binary: str) -> None:
    for rows, features, classes, nodes in CASES:
        config = (
            f"topology.nodes = {nodes}\ntraining.algorithm = 'auto'\n"
            f"data = {{ features = {features}, classes = {classes}, "
            f"rows_per_node = {rows // nodes} }}"
        )
        began = time.perf_counter()
        command = [binary, "run", "/dev/stdin", "--json"]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as child:
            assert child.stdin
            assert child.stdout
            child.stdin.write(config.encode())
            child.stdin.close()
            summary = json.load(child.stdout)
            peak = os.wait4(child.pid, 0)[2].ru_maxrss
        seconds = time.perf_counter() - began
        print(
            f"{rows} rows, {features} features, {classes} classes, {nodes} nodes: {seconds:.2f} s, "
            f"{peak / 1024:.0f} MB, {summary['updates']} updates, {summary['stopped_by']}"
        )


if __name__ == "__main__":
    main(sys.argv[1])
