# Shared by the data sets whose validation rows are cut out of their learn rows.
metric: l2 # cosine or ip
train_queries: null # a file of real queries, if they differ from the rows; it validates and weighs
qrels: null # a file of labels for the test, in TREC's format; it adds nDCG@10 and MRR@10
train_pairs: null # such a file for other queries; a catalyzer then trains on its pairs
ground_truth: null # a file with each test query's nearest rows of the base; null: it is computed
seed: ${seed}
n_train: null # null: all that there are
n_val_base: null # null: an eighth of the learn rows, at most 100,000
n_val_query: null # null: a twentieth, at most 10,000
n_base: null
n_query: null
