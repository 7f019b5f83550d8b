defaults:
  - web
  - _self_

name: sidecars
view:
  kind: own
  dispatchers: 8
