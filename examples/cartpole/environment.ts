// CartPole-v1: a pole hinged on a cart, which is pushed left or right 50 times a second. The equations are those of Barto,
// Sutton and Anderson (1983) without friction, as Florian (2007) gives them. The constants and the limits are Gymnasium's.
import type { Random } from '../models/random.js';

export type State = [position: number, velocity: number, angle: number, angularVelocity: number];

export const MOST_STEPS = 500;

const [GRAVITY, CART_MASS, POLE_MASS, HALF_POLE, PUSH, SECONDS] = [9.8, 1, 0.1, 0.5, 10, 0.02];
const MASS = CART_MASS + POLE_MASS;

export function start(random: Random): State {
  return [0, 0, 0, 0].map(() => 0.1 * random() - 0.05) as State;
}

/** One step of Euler's method. The action is 1 for a push to the right, and 0 for one to the left. */
export function step([position, velocity, angle, spin]: State, action: number): State {
  const [sin, cos] = [Math.sin(angle), Math.cos(angle)];
  const force = (action === 1 ? PUSH : -PUSH) + POLE_MASS * HALF_POLE * spin ** 2 * sin;
  const turning = (GRAVITY * sin - (cos * force) / MASS) / (HALF_POLE * (4 / 3 - (POLE_MASS * cos ** 2) / MASS));
  const acceleration = (force - POLE_MASS * HALF_POLE * turning * cos) / MASS;
  return [
    position + SECONDS * velocity,
    velocity + SECONDS * acceleration,
    angle + SECONDS * spin,
    spin + SECONDS * turning,
  ];
}

/** An episode ends when the cart leaves the track, or the pole leans by more than 12 degrees. Each step earns 1. */
export function hasFailed([position, , angle]: State): boolean {
  return Math.abs(position) > 2.4 || Math.abs(angle) > (12 * Math.PI) / 180;
}
