"""Each measurement runs in a fresh process, so that its peak memory is its own."""

import multiprocessing
import os
import re
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from itertools import count
from pathlib import Path

ROWS = []


def _peak_mb(pid="self"):
    found = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    return int(found[1]) / 1024 if found else 0.0


def _held_mb(pid):
    """By a process and its workers, with shared pages counted once."""
    with suppress(OSError, TypeError):
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
        own = re.search(r"Pss:\s*(\d+)", Path(f"/proc/{pid}/smaps_rollup").read_text())[1]
        return int(own) / 1024 + sum(map(_held_mb, children))
    return 0.0


def timed(function, repeats=1):
    """The least time, and the last result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return min(times), result


def _in_child(function, arguments):
    return function(*arguments) | {"peak_mb": _peak_mb()}


def record(name, found):
    ROWS.append({"name": name} | found)
    gap = "" if found.get("gap") is None else f"gap {found['gap']:.1e}"
    print(
        f"{name:<52}{found['seconds']:9.3f} s {found['peak_mb']:6.0f} MB  {gap:<12} "
        f"{found.get('note', '')}",
        flush=True,
    )
    return found


def _in_fresh_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_in_child, function, arguments).result()


def measure(name, function, *arguments):
    """`function` returns a dict with `seconds`, and perhaps `gap` and `note`."""
    return record(name, _in_fresh_process(function, *arguments))


def measure_in_turn(calls, rounds):
    """Each named call's quickest run. Taking turns keeps a machine's drift out of close ratios."""
    runs = [[_in_fresh_process(*call) for call in calls.values()] for _ in range(rounds)]
    return [
        record(name, min(found, key=lambda run: run["seconds"]))
        for name, *found in zip(calls, *runs, strict=True)
    ]


def run_command(*arguments, module="fsgl_cli", **environment):
    start, peak = time.perf_counter(), 0.0
    command = [sys.executable, "-m", module, *map(str, arguments)]
    process = subprocess.Popen(command, env=os.environ | environment, stdout=subprocess.DEVNULL)
    for tick in count():
        ended, status, used = os.wait4(process.pid, os.WNOHANG)
        if ended:
            break
        peak = max(peak, _peak_mb(process.pid), _held_mb(process.pid) if tick % 10 == 0 else 0)
        time.sleep(0.05)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise RuntimeError(f"{command} failed")
    seconds, cpu = time.perf_counter() - start, used.ru_utime + used.ru_stime
    return {"seconds": seconds, "cpu": cpu, "peak_mb": peak}


def ratio(name, value, target=""):
    ROWS.append({"name": name, "ratio": value, "target": target})
    print(f"  => {name}: {value:.2f} {f'(target {target})' if target else ''}", flush=True)
