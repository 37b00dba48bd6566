// Proximal policy optimization (Schulman and others, 2017), with generalized advantage estimation.
import { type Adam, descend, evaluate, type Network, newAdam, newNetwork, sigmoid, zeros } from '../models/network.js';
import { type Random, seeded, shuffled } from '../models/random.js';
import { hasFailed, MOST_STEPS, type State, start, step } from './environment.js';

const [DISCOUNT, TRACE_DECAY, CLIP, EPOCHS, BATCH_SIZE, RATE] = [0.99, 0.95, 0.2, 6, 128, 0.003];

/** A step's reward of 1 is scaled, so that the values which the critic must learn stay near 1. */
const REWARD = 0.02;

/** The actor gives the logit of a push to the right, and the critic the value of a state. */
export interface Policy {
  actor: Network;
  critic: Network;
}

/** All that training needs in order to go on. */
export interface Learner {
  policy: Policy;
  adams: [actor: Adam, critic: Adam];
}

interface Transition {
  state: State;
  action: number;
  /** The chance that the policy gave to that action, when it took it. */
  chance: number;
  advantage: number;
  target: number;
}

export interface Rollout {
  transitions: Transition[];
  returns: number[];
}

export function newLearner(random: Random): Learner {
  const [actor, critic] = [newNetwork([4, 32, 1], random, 0.5), newNetwork([4, 32, 1], random)];
  return { policy: { actor, critic }, adams: [newAdam(actor), newAdam(critic)] };
}

function play({ actor, critic }: Policy, random: Random): Transition[] {
  const taken: Pick<Transition, 'state' | 'action' | 'chance'>[] = [];
  let state = start(random);
  while (taken.length < MOST_STEPS && !hasFailed(state)) {
    const right = sigmoid(evaluate(actor, state)[0]);
    const action = random() < right ? 1 : 0;
    taken.push({ state, action, chance: action === 1 ? right : 1 - right });
    state = step(state, action);
  }
  // An episode that has only run out of time would have gone on earning.
  let [nextValue, advantage] = [hasFailed(state) ? 0 : evaluate(critic, state)[0], 0];
  return taken.reverse().map((one) => {
    const [value] = evaluate(critic, one.state);
    advantage = REWARD + DISCOUNT * nextValue - value + DISCOUNT * TRACE_DECAY * advantage;
    nextValue = value;
    return { ...one, advantage, target: value + advantage };
  });
}

/** Plays whole episodes until they have this many steps together. */
export function rollOut(policy: Policy, steps: number, seed: string): Rollout {
  const [rollout, random]: [Rollout, Random] = [{ transitions: [], returns: [] }, seeded(seed)];
  while (rollout.transitions.length < steps) {
    const episode = play(policy, random);
    rollout.transitions.push(...episode);
    rollout.returns.push(episode.length);
  }
  return rollout;
}

export function returnOf(policy: Policy, seed: string): number {
  return play(policy, seeded(seed)).length;
}

export const mean = (values: readonly number[]): number => values.reduce((sum, one) => sum + one, 0) / values.length;

export function learn({ policy: { actor, critic }, adams }: Learner, transitions: Transition[], random: Random): void {
  const centre = mean(transitions.map(({ advantage }) => advantage));
  const spread = Math.sqrt(mean(transitions.map(({ advantage }) => (advantage - centre) ** 2))) + 1e-8;
  for (let epoch = 0; epoch < EPOCHS; epoch++) {
    const order = shuffled(transitions, random);
    for (let from = 0; from + BATCH_SIZE <= order.length; from += BATCH_SIZE) {
      const [actorGradient, criticGradient] = [zeros(actor), zeros(critic)];
      for (const { state, action, chance, advantage, target } of order.slice(from, from + BATCH_SIZE)) {
        const [logit, addToActor] = evaluate(actor, state);
        const ratio = sigmoid(action === 1 ? logit : -logit) / chance;
        const gain = (advantage - centre) / spread;
        // Once the policy has moved far enough for a step, the clipped objective is flat there.
        if (gain > 0 ? ratio < 1 + CLIP : ratio > 1 - CLIP)
          addToActor(-gain * ratio * (action - sigmoid(logit)), actorGradient);
        const [value, addToCritic] = evaluate(critic, state);
        addToCritic(value - target, criticGradient);
      }
      descend(actor, adams[0], actorGradient, RATE);
      descend(critic, adams[1], criticGradient, RATE);
    }
  }
}
