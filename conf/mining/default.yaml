k_pos: 10 # nearest rows in input space, mined once
k_neg: 50 # nearest rows in output space, mined every epoch; a triplet takes the last
exact: false # false: above 10,000 rows, a search probes cells of about 256 rows
positive_probes: 16
negative_probes: 4
backend: auto # faiss-cpu, faiss-gpu or torch
