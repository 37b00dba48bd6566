"""The Python peers of fanray/tune. The one argument is the JSON of what to run, and the last line printed is the result."""
import json
import math
import sys
import time

HARTMANN = [
    (1, [10, 3, 17, 3.5, 1.7, 8], [1312, 1696, 5569, 124, 8283, 5886]),
    (1.2, [0.05, 10, 17, 0.1, 8, 14], [2329, 4135, 8307, 3736, 1004, 9991]),
    (3, [3, 3.5, 1.7, 10, 17, 8], [2348, 1451, 3522, 2883, 3047, 6650]),
    (3.2, [17, 8, 0.05, 10, 0.1, 14], [4047, 8828, 8732, 5743, 1091, 381]),
]


def branin(xs):
    x, y = xs
    square = (y - 5.1 * x * x / (4 * math.pi**2) + 5 * x / math.pi - 6) ** 2
    return square + 10 * (1 - 1 / (8 * math.pi)) * math.cos(x) + 10 - 0.397887


def hartmann(xs):
    return 3.32237 - sum(
        height * math.exp(-sum(w * (x - c / 1e4) ** 2 for x, w, c in zip(xs, widths, centre)))
        for height, widths, centre in HARTMANN
    )


def ackley(xs):
    spread = math.sqrt(sum(x * x for x in xs) / len(xs))
    waves = sum(math.cos(2 * math.pi * x) for x in xs) / len(xs)
    return 20 + math.e - 20 * math.exp(-0.2 * spread) - math.exp(waves)


def mixed(xs):
    rate, layers, activation, optimizer, dropout = xs
    return (
        0.3 * (math.log10(rate) - {"sgd": -1.5, "adam": -3.5, "rmsprop": -3}[optimizer]) ** 2
        + 0.1 * (layers - 3) ** 2
        + {"relu": 0.2, "tanh": 0.6, "gelu": 0, "elu": 0.4}[activation]
        + {"sgd": 0.3, "adam": 0, "rmsprop": 0.15}[optimizer]
        + 2 * (dropout - 0.2) ** 2
    )


def discrete(xs):
    return 0.01 + sum(abs(x - 7 * at - 2) / 5 if at < 3 else (3 * x + at) % 5 / 4 for at, x in enumerate(xs))


def levy(xs):
    ws = [(x + 3) / 4 for x in xs]
    inner = sum((w - 1) ** 2 * (1 + 10 * math.sin(math.pi * w + 1) ** 2) for w in ws[:-1])
    return math.sin(math.pi * ws[0]) ** 2 + inner + (ws[-1] - 1) ** 2 * (1 + math.sin(2 * math.pi * ws[-1]) ** 2)


def griewank(xs):
    return 1 + sum(x * x / 4000 for x in xs) - math.prod(math.cos(x / math.sqrt(at + 1)) for at, x in enumerate(xs))


FUNCTIONS = {
    "Branin": branin,
    "Hartmann-6": hartmann,
    "Rosenbrock-4": lambda xs: sum(100 * (b - a * a) ** 2 + (1 - a) ** 2 for a, b in zip(xs, xs[1:])),
    "Ackley-5": ackley,
    "Mixed": mixed,
    "Rastrigin-4": lambda xs: sum(10 + x * x - 10 * math.cos(2 * math.pi * x) for x in xs),
    "Styblinski-Tang-6": lambda xs: sum((x**4 - 16 * x * x + 5 * x) / 2 + 39.16617 for x in xs),
    "Sphere-15": lambda xs: sum((x - 4 * math.sin(at + 1)) ** 2 for at, x in enumerate(xs)),
    "Two of ten matter": lambda xs: abs(xs[2] - 0.83) + abs(xs[7] - 0.02),
    "Integers and choices": discrete,
    "Levy-8": levy,
    "Schwefel-3": lambda xs: sum(418.9829 - x * math.sin(math.sqrt(abs(x))) for x in xs),
    "Griewank-6": griewank,
}


def with_optuna(name, parameters, trials, seeds):
    """Gives the best trial of each seed with its values, by which the caller checks that both functions agree."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)

    def suggest(trial, key, kind, *rest):
        if kind == "choice":
            return trial.suggest_categorical(key, rest[0])
        if kind == "integer":
            return trial.suggest_int(key, *rest)
        return trial.suggest_float(key, *rest, log=kind == "logUniform")

    def objective(trial):
        return FUNCTIONS[name]([suggest(trial, str(at), *one) for at, one in enumerate(parameters)])

    default_sampler = type(optuna.create_study().sampler)
    best = []
    for seed in seeds:
        study = optuna.create_study(sampler=default_sampler(seed=seed))
        study.optimize(objective, n_trials=trials)
        best.append({"score": study.best_value, "xs": [study.best_params[str(at)] for at in range(len(parameters))]})
    return best


def with_ray_tune(trials, workers, folder):
    """Ray Tune has its quickest settings, and the time leaves out the start of Ray."""
    import ray
    from ray import tune

    ray.init(num_cpus=workers, include_dashboard=False, log_to_driver=False)

    def objective(config):
        return {"score": (config["x"] - 1) ** 2 + (config["y"] + 2) ** 2}

    started = time.perf_counter()
    results = tune.Tuner(
        objective,
        param_space={"x": tune.uniform(-5, 5), "y": tune.uniform(-5, 5)},
        tune_config=tune.TuneConfig(num_samples=trials, metric="score", mode="min", reuse_actors=True),
        run_config=tune.RunConfig(storage_path=folder, verbose=0),
    ).fit()
    assert len(results) == trials and results.num_errors == 0
    return {"ms": 1000 * (time.perf_counter() - started)}


request = json.loads(sys.argv[1])
peer = {"optuna": with_optuna, "ray-tune": with_ray_tune}[request.pop("peer")]
print("result", json.dumps(peer(**request)))
