"""The 13 figures of Hao and Bilionis (2023), from runs of ift-run."""
