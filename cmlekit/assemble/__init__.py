"""From the described input to the estimator's arrays, keeping the labels for the answer."""
