# Stochastic variational inference: Algorithm 2 of the paper.
name: meanfield
# `make conf` writes the rest from ift/settings.
family: diagonal  # the paper's guides; or "linear", in which the path follows the unknowns
steps: null  # niter; by default the model's hint, else 200,000
niter_auxi: 1  # steps of the auxiliary guide in each step of the posterior's
samples: 1  # n_εη: draws of the path and the unknowns in a step
times: 10  # n_t: times at which each drawn path's residual is taken
prior_paths: 1  # n_w̃: draws from the auxiliary guide for the gradient of log Z
auxiliary_samples: 1  # ñ_ε: draws in a step of the auxiliary guide
auxiliary_times: 10  # ñ_t: times for each path drawn from the auxiliary guide
batch_size: 10  # m_d: rows of data in a step, from each experiment
partition_warmup: 0.3  # share of the steps over which the Z term comes in; 0 for none
lead: null  # share of the steps in which the auxiliary path is led; the hint, else 0
partition_at: auto  # the λ at which Z is taken: each "draw" or the guide's "mean"; by family
averaging: 0.1  # share of the steps, at the end, whose guides are averaged; 0 takes the last
sampling: paired  # "paired": stratified, and shared by H and log Z; or "independent"
start: auto  # "paper": its initial values; "fit": a first fit; "auto": the hint, else "fit"
draws: 4000  # taken from the fitted guide
