# Other keys go to wandb.init; add them with +logger.tags=[a,b].
name: wandb
project: lpd
entity: null
group: null # by default the sweep
offline: null # by default offline unless you are logged in
pictures: null # true sends pictures of your own data; those of phantoms go anyway
model: null # true sends a model of your own data, likewise
