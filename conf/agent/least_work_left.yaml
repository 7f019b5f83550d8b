_target_: routing_rl.LeastWorkLeft
name: least_work_left
