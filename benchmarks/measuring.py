"""Timing calls and whole processes."""

import argparse
import os
import platform
import subprocess
import sys
import time
from pathlib import Path
from statistics import median

SLMM = [sys.executable, "-m", "napari_slmm"]
MIB = 2**20
# Run through a small process, since a child's peak memory starts from its parent's.
_MEASURE = """
import resource, subprocess, sys, time
begun = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(time.perf_counter() - begun, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def seconds(call, repeats=3):
    times = []
    for _ in range(repeats):
        begun = time.perf_counter()
        call()
        times.append(time.perf_counter() - begun)
    return median(times)


def run_process(command, **environment):
    """Seconds, peak memory in MiB, and standard error."""
    arguments = [sys.executable, "-c", _MEASURE, *map(str, command)]
    # An installed package has its bytecode.
    environment = {"PYTHONDONTWRITEBYTECODE": ""} | environment
    done = subprocess.run(arguments, env=os.environ | environment, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(done.stderr)
    elapsed, peak = map(float, done.stdout.split())
    return elapsed, peak / (MIB if sys.platform == "darwin" else 1024), done.stderr


def hardware():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    return f"{names[0] if names else platform.processor()}, {os.cpu_count()} cores"


def show(name, figure):
    print(f"| {name} | {figure} |", flush=True)


def chosen_part(description, *parts):
    """The one that the command line names, or all; and whether it asks for the development's."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("part", choices=by_name, nargs="?", help="By default, all.")
    parser.add_argument("--development", action="store_true", help="Use its seeds and person.")
    arguments = parser.parse_args()
    chosen = [by_name[arguments.part]] if arguments.part else parts
    return lambda argument: [part(argument) for part in chosen], arguments.development
