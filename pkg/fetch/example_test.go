package fetch_test

import (
	"context"
	"errors"
	"fmt"
	"log"

	"github.com/hashback/hashback/pkg/fetch"
)

// The port is refused before the name is even looked up.
func ExampleClient_Get() {
	client, err := fetch.New(fetch.Config{MaxBody: 4096})
	if err != nil {
		log.Fatal(err)
	}
	_, err = client.Get(context.Background(), fetch.Request{URL: "https://stranger.example:25/"})
	if failure, ok := errors.AsType[*fetch.Error](err); ok {
		fmt.Println(failure.Code) // failure.Detail is advice that is safe to show.
	}
	// Output: address_refused
}
