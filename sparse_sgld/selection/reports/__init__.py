"""What a fit says about itself: summaries, credible sets, Monte Carlo error and plots."""
