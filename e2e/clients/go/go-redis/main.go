package main

import (
	"context"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/redis/go-redis/v9"
)

func expect(got string, err error, want string) {
	if err != nil || got != want {
		log.Fatalf("got %q, %v; want %q", got, err, want)
	}
}

func main() {
	ctx, address := context.Background(), os.Args[2]+":"+os.Args[3]
	options := redis.UniversalOptions{Addrs: []string{address}, IsClusterMode: os.Args[1] != "plain"}
	if os.Args[1] == "retrying" {
		options.MaxRedirects = 10
	}
	client := redis.NewUniversalClient(&options)

	transaction := client.TxPipeline()
	transaction.HSet(ctx, "hash", "field", "value")
	field := transaction.HGet(ctx, "hash", "field")
	_, err := transaction.Exec(ctx)
	expect(field.Val(), err, "value")
	echo, err := redis.NewScript("return ARGV[1]").Run(ctx, client, []string{"hash"}, "echo").Text()
	expect(echo, err, "echo")

	for round := 0; ; round++ {
		for number := range 20 {
			key, value := fmt.Sprint("key:", number), fmt.Sprint(round)
			status, err := client.Set(ctx, key, value, time.Hour).Result()
			expect(status, err, "OK")
			read, err := client.Get(ctx, key).Result()
			expect(read, err, value)
		}
		fmt.Println(round)
		time.Sleep(20 * time.Millisecond)
	}
}
