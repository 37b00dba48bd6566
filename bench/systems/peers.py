"""The work of each row in Python, on Ray, on ray-map, on Lithops, or split by hand: peers.py <settings file>"""

import json
import sys
import time


def square(x):
    return x * x


def wait(ms):
    time.sleep(ms / 1000)
    return ms


def echo(data):
    return data


def spin(rounds):
    state = 1
    for round_ in range(rounds):
        state = (state * 31 + round_) % 1_000_003
    return state


def rounds_in(ms):
    times = []
    for _ in range(9):
        started = time.perf_counter()
        spin(100_000)
        times.append(time.perf_counter() - started)
    return round(100_000 * ms / 1000 / min(times))


def workload(given):
    """The items, the results that they must give, and for `spin` the rounds of one item."""
    work, count = given["work"], given.get("count")
    if work == "square":
        return range(count), [x * x for x in range(count)], None
    if work == "wait":
        return given["sleeps"], given["sleeps"], None
    if work == "echo":
        items = [bytes([at % 256]) * 2**20 for at in range(count)]
        return items, items, None
    rounds = rounds_in(5)
    return [rounds] * count, [spin(rounds)] * count, rounds


def start_ray(given):
    import ray

    ray.init(num_cpus=given["workers"], include_dashboard=False, log_to_driver=False, logging_level="ERROR")
    return ray


def with_ray(fn, given):
    ray = start_ray(given)

    class Squarer:
        calls = 0

        def square(self, x):
            self.calls += 1
            return x * x

    if given["mode"] == "new-actors":
        # With the default, each actor needs a free core in order to start.
        squarer, warm = ray.remote(num_cpus=0)(Squarer), ray.remote(fn)

        def call_new_actors(items, batch, path=None):
            if batch is not None:
                return ray.get([warm.remote(item) for item in items])
            actors = [squarer.remote() for _ in items]
            return ray.get([actor.square.remote(item) for actor, item in zip(actors, items)])

        return call_new_actors

    # Ray ends an actor once nothing holds its handle.
    given["handle"] = ray.remote(Squarer).remote() if given.get("isActor") else None
    task = given["handle"].square if given.get("isActor") else ray.remote(fn)
    if given["mode"] == "in-turn":
        return lambda items, batch, path=None: [ray.get(task.remote(item)) for item in items]
    return lambda items, batch, path=None: ray.get([task.remote(item) for item in items])


def with_ray_map(fn, given):
    from ray_map import RayMap

    start_ray(given)

    def run(items, batch, path=None):
        # It rewrites its whole file each time that it saves, so ten saves a run is far kinder than its default.
        every = max(1, len(items) // 10)
        return RayMap(fn, batch_size=batch, checkpoint_path=path, checkpoint_every=every).map(items)

    return run


def with_lithops(fn, given):
    import lithops

    config = {
        # Its cleaner is a detached process, which would outlive the trial and run during the next.
        "lithops": {"backend": "localhost", "storage": "localhost", "data_limit": False, "data_cleaner": False},
        "localhost": {"worker_processes": given["workers"]},
    }
    executor = lithops.FunctionExecutor(config=config, log_level=None)

    def work_through(chunk):
        return [fn(item) for item in chunk]

    def run(items, batch, path=None):
        futures = executor.map(work_through, [{"chunk": items[at : at + batch]} for at in range(0, len(items), batch)])
        chunks = executor.get_result(futures, show_progressbar=False, wait_dur_sec=0.02)
        return [result for chunk in chunks for result in chunk]

    return run


def by_hand(fn, given):
    import multiprocessing

    pool = multiprocessing.Pool(given["workers"])
    return lambda items, batch, path=None: pool.map(fn, items, batch)


def main():
    with open(sys.argv[1], encoding="utf-8") as file:
        given = json.load(file)
    start = {"ray": with_ray, "ray-map": with_ray_map, "lithops": with_lithops, "python": by_hand}[given["system"]]
    run = start({"square": square, "wait": wait, "echo": echo, "spin": spin}[given["work"]], given)
    if given.get("mode") == "first":
        print("first" if run([3], 1) == [9] else "wrong", flush=True)
        return
    items, expected, rounds = workload(given)
    run([50 if given["work"] == "wait" else items[0]] * 4 * given["workers"], 1)
    started = time.perf_counter()
    results = run(items, given.get("batch"), given.get("checkpoint"))
    ms = 1000 * (time.perf_counter() - started)
    if results != expected:
        sys.exit("A result is wrong.")
    print(json.dumps({"ms": ms, "rounds": rounds}), flush=True)


if __name__ == "__main__":
    main()
