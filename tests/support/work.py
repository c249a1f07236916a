"""Tasks for helper processes, which must be able to import them."""

import os
import time

import polars as pl
import psutil

from cdm_surveil import InputError


def total_and_own_memory(frame):
    total, memory = frame["person_id"].sum(), psutil.Process().memory_info()
    return {"of": pl.DataFrame({"total": total, "own": memory.rss - memory.shared, "pid": os.getpid()})}


def announce_and_wait(task):
    print(os.getpid(), flush=True)
    time.sleep(100)


def fail_in_a_helper(task):
    caller, how = task
    if os.getpid() == caller:
        return {}
    if how == "die":
        os._exit(9)
    raise InputError("Something is wrong.")
