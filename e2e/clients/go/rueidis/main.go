package main

import (
	"context"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/redis/rueidis"
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func main() {
	ctx := context.Background()
	client := must(rueidis.NewClient(rueidis.ClientOption{InitAddress: []string{os.Args[2] + ":" + os.Args[3]}}))
	if (client.Mode() == rueidis.ClientModeCluster) != (os.Args[1] != "plain") {
		log.Fatalf("took the %s port for %s", os.Args[1], client.Mode())
	}
	set := func(key, value string) {
		command := client.B().Set().Key(key).Value(value).Build()
		if os.Args[1] == "retrying" {
			command = command.ToRetryable()
		}
		must(client.Do(ctx, command).ToString())
	}
	cached := func(key string) rueidis.RedisResult {
		return client.DoCache(ctx, client.B().Get().Key(key).Cache(), time.Hour)
	}

	for number := range 20 {
		key := fmt.Sprint("cached:", number)
		set(key, "old")
		for !cached(key).IsCacheHit() {
		}
		set(key, "new")
		for must(cached(key).ToString()) != "new" {
			time.Sleep(time.Millisecond)
		}
	}

	for round := 0; ; round++ {
		for number := range 20 {
			key, value := fmt.Sprint("key:", number), fmt.Sprint(round)
			set(key, value)
			if read := must(client.Do(ctx, client.B().Get().Key(key).Build()).ToString()); read != value {
				log.Fatalf("%s is %s, not %s", key, read, value)
			}
		}
		fmt.Println(round)
		time.Sleep(20 * time.Millisecond)
	}
}
