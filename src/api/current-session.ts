// Finds the session of the code that is running.

import { type Session, scopedSession } from '../tasks/session.js';
import { processSession } from './process-session.js';

/** The session that the running code belongs to. */
export function currentSession(): Session {
  return scopedSession.getStore() ?? processSession();
}
