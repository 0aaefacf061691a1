"""What a person would have met on an alternative that they did not take.

`recorded` finds the outcomes that the data really hold, `groupings` lists what they might vary by, `mixed_model`
estimates those effects, and `sampler` draws outcomes from recorded trips that were made in like conditions.
"""
