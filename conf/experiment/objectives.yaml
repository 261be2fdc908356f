# @package _global_
pipelines: [
  ea_online, ea_label_smoothing, ea_mixup, ea_coral, ea_mmd, ea_dann,
  ea_offline, ea_coral_offline, ea_mmd_offline, ea_dann_offline, ea_mcc,
]
