pattern: S{subject}_{run}_{label}.csv
window: [0, 1.5]
