// A fake Pub/Sub server on the loopback port given as the only argument. For each line of input, it
// prints the number of messages that have not been acknowledged.
package main

import (
	"bufio"
	"fmt"
	"os"

	"cloud.google.com/go/pubsub/v2/pstest"
)

func main() {
	server := pstest.NewServerWithAddress("127.0.0.1:" + os.Args[1])
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		waiting := 0
		for _, message := range server.Messages() {
			if message.Acks == 0 {
				waiting++
			}
		}
		fmt.Println(waiting)
	}
}
