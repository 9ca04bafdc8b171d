# KoLeo has no settings. For a regularizer of your own: +loss.regularizer._target_=my.Module
{}
