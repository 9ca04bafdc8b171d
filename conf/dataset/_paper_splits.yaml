# Shared by Deep1M and BigANN1M. Only as many rows as these sizes need are downloaded.
_target_: catalyst_lit.vectors.published.big_ann
cache: ${cache}
metric: l2 # cosine or ip
train_queries: null # a file of real queries, if they differ from the rows; it validates and weighs
qrels: null # a file of labels for the test, in TREC's format; it adds nDCG@10 and MRR@10
train_pairs: null # such a file for other queries; a catalyzer then trains on its pairs
ground_truth: null # a file with each test query's nearest rows of the base; null: it is computed
n_train: 500000
n_val_base: 1000000
n_val_query: 100000
n_base: 1000000
n_query: 10000
learn: null # files that you already have, in any format; they are used in place
base: null
query: null
