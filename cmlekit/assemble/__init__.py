"""From the described input to the estimator's arrays, keeping what is needed to label the answer."""
