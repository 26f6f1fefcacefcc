// Goroutines, garbage collection around one that never yields, a fault and a child process.
package main

import (
	"fmt"
	"os/exec"
	"runtime"
	"sync"
	"sync/atomic"
	"time"
)

type node struct {
	next  *node
	bytes [1000]byte
}

func main() {
	var stop int32
	go func() {
		for atomic.LoadInt32(&stop) == 0 {
		}
	}()
	lengths := make([]int, 50)
	var group sync.WaitGroup
	for i := range lengths {
		group.Add(1)
		go func(i int) {
			defer group.Done()
			var list *node
			for ; lengths[i] < 20*i; lengths[i]++ {
				list = &node{next: list}
			}
			time.Sleep(time.Millisecond)
			runtime.KeepAlive(list)
		}(i)
	}
	group.Wait()
	atomic.StoreInt32(&stop, 1)
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	output, err := exec.Command("echo", "child").Output()
	fmt.Println(lengths, stats.NumGC > 1, string(output), err)

	defer func() { fmt.Println(recover()) }()
	var missing *node
	fmt.Println(missing.next)
}
