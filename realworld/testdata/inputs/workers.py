"""Uses extension modules, forked workers, threads and a child process."""
import concurrent.futures
import ctypes
import hashlib
import json
import multiprocessing
import subprocess
import zlib


def digest(count):
    return hashlib.sha256(zlib.compress(json.dumps(list(range(count))).encode())).hexdigest()


if __name__ == "__main__":
    counts = range(0, 40000, 5000)
    with multiprocessing.Pool(2) as processes:
        print(processes.map(digest, counts))
    with concurrent.futures.ThreadPoolExecutor(4) as threads:
        print(list(threads.map(digest, counts)))
    print(ctypes.CDLL(None).strlen(b"seven"), subprocess.check_output(["echo", "child"]))
