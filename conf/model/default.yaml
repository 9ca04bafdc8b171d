dout: null # null: chosen on validation from the bits and the data
hidden: 512
depth: 2
skip: true # a linear path around the hidden layers
standardize: true # centre and scale the inputs, and start the skip path as a rotated PCA
bfloat16: true # for the hidden layers while training, where the hardware has it
