# A standalone Flink cluster on one machine, as docs/deploy.md starts it. The tests read this file too.
jobmanager.rpc.address: 127.0.0.1
jobmanager.bind-host: 127.0.0.1
rest.address: 127.0.0.1
rest.bind-address: 127.0.0.1
taskmanager.host: 127.0.0.1
taskmanager.bind-host: 127.0.0.1

# A Python worker uses one core, however many slots share it.
taskmanager.numberOfTaskSlots: 1
state.backend.type: rocksdb
# So that a lost task manager is missed within seconds.
heartbeat.interval: 1000

# Flink's start scripts work these out. PyPI's copy of Flink has no scripts.
taskmanager.cpu.cores: 1
taskmanager.memory.framework.heap.size: 128m
taskmanager.memory.framework.off-heap.size: 128m
taskmanager.memory.task.heap.size: 1408m
taskmanager.memory.task.off-heap.size: 512m
taskmanager.memory.network.min: 128m
taskmanager.memory.network.max: 128m
taskmanager.memory.managed.size: 512m
taskmanager.memory.jvm-metaspace.size: 256m
taskmanager.memory.jvm-overhead.min: 256m
taskmanager.memory.jvm-overhead.max: 256m
