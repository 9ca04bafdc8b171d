"""Lightning's part: the modules, data modules and callbacks. fit.py puts them into a Trainer."""
