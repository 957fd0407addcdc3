"""E_k where Y has kinks or discontinuities: targets=cloud, and samples that are cut there."""
