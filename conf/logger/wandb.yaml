_target_: catalyst_lit.training.tracking.WandbTracker
project: catalyst-lit
entity: null
group: null
name: null
tags: []
mode: auto # online with a key, else offline; or offline, or disabled
timeout: 30 # seconds to wait for the server before going on offline
