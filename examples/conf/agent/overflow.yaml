_target_: examples.own.Overflow
name: overflow
threshold: 2
