# Adam with an exponentially decaying rate, for guide=meanfield and baseline=bpinn.
name: adam
