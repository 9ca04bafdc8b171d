dout: 24
hidden: 1024
depth: 2
skip: false
standardize: false
bfloat16: false
