_target_: examples.own.waiting_jobs
price: 1.0
