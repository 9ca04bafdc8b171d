rank: listwise # or triplet
# The regularizer's weight. null: 0.02, and 1.0 for the sign. auto: from model.dout, as in fit.
# paper: the paper's for model.dout.
lambda_koleo: null
end_to_end: true # train through the quantizer, with a straight-through gradient
# The rest is for the listwise term.
temperature: 0.08 # of the target, relative to a row's smallest squared distance
positives: 3 # for each anchor, out of its mining.k_pos
negatives: 4 # out of its mining.k_neg
anchors_per_list: 16 # the rows of this many anchors are ranked against each other
