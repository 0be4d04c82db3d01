"""The paper's algorithms: their steps, their listings, and the checks on what they return."""
