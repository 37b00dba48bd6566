"""Prints episodes of Gymnasium's CartPole-v1 as JSON. Some are played at random, and some by rules that last longer."""
import json
import random

import gymnasium

environment = gymnasium.make("CartPole-v1")
episodes = []
for seed in range(30):
    rng = random.Random(seed)
    environment.reset(seed=seed)
    state = environment.unwrapped.state
    episode = {"start": list(state), "steps": []}
    terminated = truncated = False
    while not (terminated or truncated):
        # The second rule balances the pole but leans it, so the cart leaves the track. The third keeps both.
        lean = [rng.random() - 0.5, state[2] + state[3] - 0.1, state[2] + state[3] + 0.03 * state[0] + 0.1 * state[1]][seed % 3]
        action = int(lean > 0)
        _, reward, terminated, truncated, _ = environment.step(action)
        state = environment.unwrapped.state
        episode["steps"].append({"action": action, "state": list(state), "reward": reward, "hasFailed": bool(terminated)})
    episodes.append(episode)
print(json.dumps(episodes))
